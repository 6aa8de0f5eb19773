// Runs crash tests whose killed attempts hold timers, in a process of its own, and prints what is left running.
import { setTimeout as sleep } from 'node:timers/promises';
import middy from '@middy/core';
import express from 'express';
import serverless from 'serverless-http';
import { downstreamKey, idempotency, step, wrap } from '../../../lambda/wrap.ts';
import { crashTest } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';

let isLocked = false;

const HANDLERS = {
  middy: (charge) => middy(middy((_, context) => charge(context)).use(idempotency())),
  express: (charge) =>
    wrap(
      serverless(
        express().post('/refunds', (req, res) => charge(req.apiGateway.context).then(() => res.end())),
      ),
    ),
  // The engine waits for such a step, with a timer.
  unawaited: (charge) => wrap((_, context) => void charge(context)),
  heartbeat: (_, charges) =>
    wrap(async (_, context) => {
      const heartbeat = setInterval(() => {}, 10);
      const limit = setTimeout(() => console.error('A dead attempt woke up.'), 10_000);
      try {
        await step(context, 'a', () => void charges.add(Math.random()));
      } finally {
        clearInterval(heartbeat);
        clearTimeout(limit);
      }
    }),
  hang: () => middy(() => sleep(600_000)).use(idempotency()),
  lock: (charge) =>
    wrap(async (_, context) => {
      while (isLocked) await sleep(50);
      isLocked = true;
      await charge(context).finally(() => {
        isLocked = false;
      });
    }),
};

const results = await Promise.all(
  Object.entries(HANDLERS).map(async ([name, make]) => {
    const charges = new Set();
    const handler = make(
      (context) => step(context, 'a', (ctx) => void charges.add(downstreamKey(ctx, 'a'))),
      charges,
    );
    const invoke = (key, context) => handler(event(key), context);
    const test = crashTest({ invoke, effects: { charges: () => charges.size } });
    return [
      name,
      await test.then(
        () => 'passed',
        (error) => error.message,
      ),
    ];
  }),
);
const left = process.getActiveResourcesInfo().filter((type) => /Timeout|TCP/.test(type));
console.log(JSON.stringify({ results: Object.fromEntries(results), left }));
process.exit();
