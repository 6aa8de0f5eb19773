import { wrap } from '../../lambda/wrap.ts';
import { type Subject, TABLE } from '../workload.ts';

export const subject: Subject = (handler, client, { cache }) =>
  wrap(handler, { client, tableName: TABLE, cacheBytes: cache ? undefined : 0 });
