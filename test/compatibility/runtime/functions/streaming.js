import { wrap } from '../../../../lambda/wrap.ts';
import { work } from './work.js';

const stream = async (_event, responseStream) => void responseStream.end(work().body);

export const unwrapped = awslambda.streamifyResponse((...args) => stream(...args));
export const handler = awslambda.streamifyResponse(wrap(stream));
