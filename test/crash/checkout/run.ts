// npm run crash:checkout -- [--keys 500] [--kills 50] [--without-steps]: workers are killed inside the steps of
// a checkout. Each key must end with one charge, one order and at most one email. Without steps, that fails.
import { crash, readFlags } from '../pool.ts';
import { placesAround } from '../victim.ts';
import { startService } from './services.ts';

const flags = readFlags({ 'without-steps': { type: 'boolean' } });
const payments = await startService({ takesKeys: true });
const mailer = await startService({ takesKeys: false });
const { totals, answers, items } = await crash(
  {
    worker: new URL('./worker.ts', import.meta.url),
    settings: { paymentsUrl: payments.url, mailerUrl: mailer.url, withoutSteps: flags['without-steps'] },
    places: placesAround('email', 'order', 'charge'),
    path: '/checkout',
    bodyOf: (key) => ({ cart: key }),
    table: 'orders',
  },
  flags,
);

const [charges, orders, emails] = [payments.effects, items, mailer.effects].map((effects) =>
  Map.groupBy(effects, ({ cart }) => cart),
);
const checkouts = [...answers].map(([key, bodies]) => ({
  bodies,
  charges: charges.get(key) ?? [],
  orders: orders.get(key) ?? [],
  emails: emails.get(key) ?? [],
}));
const count = (test) => checkouts.filter(test).length;
const isUnknown = ({ bodies }) => bodies.every(({ emailId }) => emailId === 'unknown');

/** Whether what a caller was told is what happened, and each effect names the one before it. */
function isTrue({ chargeId, orderId, emailId }, { charges, orders, emails }) {
  return (
    charges.some(({ id }) => id === chargeId) &&
    orders.some((order) => order.id === orderId && order.chargeId === chargeId) &&
    (emailId === 'unknown' || emails.some((email) => email.id === emailId && email.orderId === orderId))
  );
}

const broken = {
  keysWithTwoCharges: count(({ charges }) => charges.length > 1),
  keysWithTwoOrders: count(({ orders }) => orders.length > 1),
  keysWithTwoEmails: count(({ emails }) => emails.length > 1),
  keysWithUntrueAnswers: count((checkout) => !checkout.bodies.every((body) => isTrue(body, checkout))),
};
console.log(
  JSON.stringify({
    ...totals,
    charges: payments.effects.length,
    orders: items.length,
    emails: mailer.effects.length,
    emailsUnknown: count(isUnknown),
    emailsUnknownButSent: count((checkout) => isUnknown(checkout) && checkout.emails.length > 0),
    ...broken,
  }),
);
process.exit(Object.values(broken).some(Boolean) ? 1 : 0);
