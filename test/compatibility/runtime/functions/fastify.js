import awsLambdaFastify from '@fastify/aws-lambda';
import fastify from 'fastify';
import { wrap } from '../../../../lambda/wrap.ts';
import { work } from './work.js';

const app = fastify().post('/refunds', (_request, reply) => reply.code(201).send(work().body));

// The adapter both calls back and returns a promise. With this option, the callback answers the caller at once.
export const handler = wrap(awsLambdaFastify(app, { callbackWaitsForEmptyEventLoop: false }));
