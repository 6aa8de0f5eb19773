// The quick tests, which `npm test` runs. jest.slow.config.js and test/package/jest.config.js have the rest.
import { ENGINES } from './test/support/global-engines.js';

export const compile = {
  roots: ['<rootDir>/test'],
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': ['@swc/jest', { jsc: { target: 'es2023' } }] },
};

export const withDatabase = {
  globalSetup: '<rootDir>/test/support/global-setup.js',
  globalTeardown: '<rootDir>/test/support/global-teardown.js',
  testTimeout: 60_000,
  maxConcurrency: 8,
  // Jest would leave one core free, and so use one worker on two cores. But these tests wait for half of their time.
  maxWorkers: '100%',
};

export default {
  ...compile,
  ...withDatabase,
  globals: { ENGINE: ENGINES[0] },
  testPathIgnorePatterns: ['\\.slow\\.test\\.ts$', '<rootDir>/test/(compatibility|package)/'],
};
