import { resolve, type Server, startChild } from '../child.ts';

/** Throws if dynalite is not installed. Otherwise it gives the function that starts it. */
export function findDynalite(): (port: number) => Promise<Server> {
  const dynalite = find('dynalite');
  if (!dynalite) {
    throw new Error(
      'dynalite, which needs no Java, is an optional package: run "npm install --save-dev dynalite".',
    );
  }
  // The package has the first, and a clone of the repository the second.
  const script = find('./dynalite/server.js') ?? resolve('./dynalite/server.ts');
  return async (port) => {
    const child = startChild([script, dynalite, String(port)]);
    const printed = await child.printed;
    if (!printed) throw new Error(`dynalite did not start. ${child.errors()}`);
    return { port: Number(printed), stop: child.stop };
  };
}

function find(id: string): string | undefined {
  try {
    return resolve(id);
  } catch {
    return undefined;
  }
}
