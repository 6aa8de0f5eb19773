// Express ships no types. This is as much of them as the manual's example uses.
declare module 'express' {
  import type { IncomingMessage, ServerResponse } from 'node:http';

  interface Response extends ServerResponse {
    status(code: number): this;
    location(url: string): this;
    json(body: unknown): this;
  }
  interface App {
    (request: IncomingMessage, response: ServerResponse): void;
    post(path: string, route: (request: IncomingMessage, response: Response) => unknown): this;
  }
  export default function express(): App;
}
