import { wrap } from '../../../../lambda/wrap.ts';
import { work } from './work.js';

export const handler = wrap(awslambda.streamifyResponse(async (_event, stream) => stream.end(work().body)));
