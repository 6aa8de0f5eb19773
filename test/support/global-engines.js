import { chooseEngine } from '../../local/engine.ts';

/**
 * Every test runs on the first, and those of the store and of commit on the second too. DYNAMODB_ENGINE names
 * the first, and makes it an error if that one cannot run.
 */
export const ENGINES = [
  ...new Set([chooseEngine(process.env.DYNAMODB_ENGINE || undefined).engine, 'dynalite']),
];
