// A stand-in for the services that the manual's examples import as the reader's own code.

export const done = { cards: new Set(), wallets: new Set(), refunds: new Set(), emails: [] };

/** An API that acts once for each idempotency key. */
const actOnce =
  (keys) =>
  async (_request, { idempotencyKey }) => {
    keys.add(idempotencyKey);
    return { id: idempotencyKey };
  };

/** The card "declined" is declined the first time that it is tried under a key, and works after that. */
const tried = new Set();
export async function chargeCard(request, options) {
  if (request === 'declined' && !tried.has(options.idempotencyKey)) {
    tried.add(options.idempotencyKey);
    throw Object.assign(new Error('Declined'), { code: 'card_declined' });
  }
  return actOnce(done.cards)(request, options);
}

export const chargeWallet = actOnce(done.wallets);
export const refundPayment = actOnce(done.refunds);
export const sendReceipt = async (to) => void done.emails.push(to);
export const sendInvitation = sendReceipt;
export const wasThrottled = (error) => error.name === 'Throttled';
