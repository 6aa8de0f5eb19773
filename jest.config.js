import { ENGINES } from './test/support/global-engines.js';

export const shared = {
  roots: ['<rootDir>/test'],
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': ['@swc/jest', { jsc: { target: 'es2023' } }] },
};

const [first, second] = ENGINES;

export default {
  projects: [
    // The package's tests install from the registry, so they have a command of their own: npm run test:package.
    { ...shared, displayName: first, globals: { ENGINE: first }, testPathIgnorePatterns: ['/test/package/'] },
    second && {
      ...shared,
      displayName: second,
      globals: { ENGINE: second },
      testMatch: [
        '<rootDir>/test/store/**/*.test.ts',
        '<rootDir>/test/handler/commit*.test.ts',
        '<rootDir>/test/engines.test.ts',
        '<rootDir>/test/testing/verdicts.test.ts',
      ],
      setupFiles: ['<rootDir>/test/support/global-second-engine.js'],
    },
    {
      ...shared,
      displayName: 'shared table',
      globals: { ENGINE: first, SHARED_TABLE: true },
      testMatch: [
        '<rootDir>/test/store/{store,record}.test.ts',
        '<rootDir>/test/handler/{commit,step,operation,failure}*.test.ts',
      ],
      setupFilesAfterEnv: ['<rootDir>/test/support/shared-table.js'],
    },
  ].filter(Boolean),
  globalSetup: './test/support/global-setup.js',
  globalTeardown: './test/support/global-teardown.js',
  testTimeout: 60_000,
  maxConcurrency: 8,
};
