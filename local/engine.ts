import type { Server } from './child.ts';
import { findDynalite } from './dynalite/start.ts';
import { findJar } from './jar.ts';

export type Engine = 'dynamodb-local' | 'dynalite';

/** In order of preference: DynamoDB Local is Amazon's own. */
const FINDERS = { 'dynamodb-local': findJar, dynalite: findDynalite };

/** The engine that is wanted, or else the first that can run here. It throws if there is none. */
export function chooseEngine(wanted?: Engine): { engine: Engine; start(port: number): Promise<Server> } {
  if (wanted !== undefined && !Object.hasOwn(FINDERS, wanted)) {
    throw new TypeError(`The engine must be "dynamodb-local" or "dynalite", not "${wanted}".`);
  }
  if (wanted) return { engine: wanted, start: FINDERS[wanted]() };
  const reasons: string[] = [];
  for (const engine of Object.keys(FINDERS) as Engine[]) {
    try {
      return chooseEngine(engine);
    } catch (error) {
      reasons.unshift((error as Error).message);
    }
  }
  throw new Error(`startDynamoDB needs one of two engines. ${reasons.join(' ')}`);
}
