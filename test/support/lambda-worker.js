// Plays Lambda's part: loads one bundle, in a thread with its own environment, and invokes it.
import { parentPort, workerData } from 'node:worker_threads';

const handler = (await import(workerData.url))[workerData.name];

parentPort.on('message', async ({ event, port }) => {
  const deadline = Date.now() + workerData.timeoutMs;
  try {
    port.postMessage({
      result: await handler(event, { getRemainingTimeInMillis: () => deadline - Date.now() }),
    });
  } catch (error) {
    port.postMessage({ error: String(error) });
  }
});
