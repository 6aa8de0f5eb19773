// While a response is held, Node has not seen it. These keep up what a route can expect of Node in the meantime.
import type { OutgoingHttpHeader, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

/** Does with the arguments of `writeHead` what Node does, short of fixing the head. */
export function setHead(res: ServerResponse, [status, ...rest]: unknown[]): ServerResponse {
  const code = Number(status);
  if (!(Number.isInteger(code) && code >= 100 && code <= 999))
    throw new RangeError(`Invalid status code: ${status}`);
  res.statusCode = code;
  if (typeof rest[0] === 'string') res.statusMessage = rest[0];
  const headers = rest.find((each) => typeof each === 'object' && each !== null) ?? {};
  const fields = fieldsOf(headers);
  const given = new Set<string>();
  for (const [name, value] of fields) {
    if (given.has(name.toLowerCase())) res.appendHeader(name, value as string);
    else res.setHeader(name, value);
    given.add(name.toLowerCase());
  }
  return res;
}

/** They are an object, a list of pairs, or one list in which names and values take turns. */
function fieldsOf(headers: object): [name: string, value: OutgoingHttpHeader][] {
  if (!Array.isArray(headers)) return Object.entries(headers);
  if (Array.isArray(headers[0])) return headers;
  return headers.flatMap((name, index) => (index % 2 === 0 ? [[name, headers[index + 1]]] : []));
}

/**
 * Makes `headersSent` true, and a second answer throw, as they would be by now. Node tells both by `_header`, which
 * much middleware reads too. Gives the function that undoes it.
 */
export function lockHead(res: ServerResponse): () => void {
  Reflect.set(res, '_header', 'held');
  return () => Reflect.set(res, '_header', null);
}

/**
 * After an error that follows the answer, Express destroys the socket, believing that the answer has been sent.
 * This puts that off until the function that it gives is called.
 */
export function deferDestroy(socket: Socket | undefined): () => void {
  const destroy = socket?.destroy;
  if (!socket || !destroy) return () => {};
  let state: 'deferring' | 'asked' | 'over' = 'deferring';
  const deferred = (error?: Error): Socket => {
    if (error || state === 'over') return destroy.call(socket, error);
    state = 'asked';
    return socket;
  };
  socket.destroy = deferred;
  return () => {
    const wasAsked = state === 'asked';
    state = 'over';
    if (socket.destroy === deferred) socket.destroy = destroy;
    if (wasAsked) socket.destroy();
  };
}

/** Gives a function that tells the listeners added from now on, and only those, that the response has finished. */
export function watchNewListeners(res: ServerResponse): () => void {
  const earlier = { finish: res.rawListeners('finish'), close: res.rawListeners('close') };
  return () => {
    for (const [event, known] of Object.entries(earlier)) {
      for (const listener of res.rawListeners(event).filter((each) => !known.includes(each))) {
        res.off(event, listener as () => void);
        listener.call(res);
      }
    }
  };
}
