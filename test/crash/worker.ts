// One process that serves the sample API until it is killed.
import { startSample } from '../../scripts/sample.ts';
import { joinPool, readSettings, TIMEOUT_MS } from './victim.ts';

const { url } = await startSample({ ...readSettings(), timeoutMs: TIMEOUT_MS });
joinPool(url);
