// What `npm run test:slow` runs: the slow tests, and some tests again on another database or another kind of table.
import { compile, withDatabase } from './jest.config.js';
import { ENGINES } from './test/support/global-engines.js';

const [first, second] = ENGINES;
const project = (displayName, config) => ({ ...compile, displayName, ...config });

export default {
  ...withDatabase,
  projects: [
    project(first, {
      globals: { ENGINE: first },
      testMatch: ['<rootDir>/test/**/*.slow.test.ts', '<rootDir>/test/compatibility/**/*.test.ts'],
    }),
    second &&
      project(second, {
        globals: { ENGINE: second },
        testMatch: [
          '<rootDir>/test/store/**/*.test.ts',
          '<rootDir>/test/handler/commit*.test.ts',
          '<rootDir>/test/local/engines.test.ts',
          '<rootDir>/test/**/testing/**/verdicts*.test.ts',
        ],
        setupFiles: ['<rootDir>/test/support/global-second-engine.js'],
      }),
    project('shared table', {
      globals: { ENGINE: first, SHARED_TABLE: true },
      testMatch: [
        '<rootDir>/test/store/{store,record}.test.ts',
        '<rootDir>/test/handler/**/{commit,step,operation,failure}*.test.ts',
      ],
      setupFilesAfterEnv: ['<rootDir>/test/support/shared-table.js'],
    }),
  ].filter(Boolean),
};
