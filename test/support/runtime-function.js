// A function for the real Lambda runtime client. It reports one fault and one plain run as it loads, and ends.
import { logMetrics, wrap } from '../../lambda/wrap.ts';
import { context, event } from './events.ts';

const options = { onOutcome: logMetrics('Shop') };
const respond = async () => ({ statusCode: 201 });
await wrap(respond, { ...options, tableName: 'absent' })(event(process.env.KEY), context());
await wrap(respond, options)(event(process.env.KEY), context());
await new Promise(() => process.stdout.write('', () => process.exit()));
