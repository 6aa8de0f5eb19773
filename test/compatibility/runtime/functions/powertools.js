import { Logger } from '@aws-lambda-powertools/logger';
import { injectLambdaContext } from '@aws-lambda-powertools/logger/middleware';
import { Tracer } from '@aws-lambda-powertools/tracer';
import { captureLambdaHandler } from '@aws-lambda-powertools/tracer/middleware';
import middy from '@middy/core';
import { idempotency } from '../../../../lambda/wrap.ts';
import { work } from './work.js';

const logger = new Logger();
const tracer = new Tracer({ captureHTTPsRequests: false });

export const handler = middy(async () => {
  logger.info('working');
  return work();
})
  .use(injectLambdaContext(logger, { resetKeys: true }))
  .use(captureLambdaHandler(tracer))
  .before(({ event }) => {
    const { user } = event.headers;
    if (!user) return;
    logger.appendKeys({ user });
    tracer.putAnnotation('user', user);
  })
  .use(idempotency());
