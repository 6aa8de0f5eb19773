// It reports one fault, and then one plain run.
import { logMetrics, wrap } from '../../../../lambda/wrap.ts';

const onOutcome = logMetrics('Shop');
const respond = async () => ({ statusCode: 201 });

export async function handler(event, context) {
  await wrap(respond, { onOutcome, tableName: 'absent' })(event, context);
  return wrap(respond, { onOutcome })(event, context);
}
