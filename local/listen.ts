import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';

/** Listens on loopback only, and gives the port. Port 0 takes any that is free. */
export async function listen(server: Server, port: number): Promise<number> {
  if (!Number.isInteger(port) || port < 0 || port > 65_535) {
    throw new TypeError('The port must be a whole number from 0 to 65535.');
  }
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error;
    throw new Error(`Port ${port} is in use: stop what is on it, or choose another port.`);
  }
  return (server.address() as AddressInfo).port;
}
