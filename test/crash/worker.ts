// One process that serves the sample API until it is killed.
import { startSample } from '../../bin/sample.ts';

const [endpoint, tablePrefix] = process.argv.slice(2);
// A short timeout makes a short lease, so that the test does not spend its time waiting for them.
const { url } = await startSample({ endpoint, tablePrefix, timeoutMs: 2000 });
process.on('disconnect', () => process.exit());
process.send(url);
