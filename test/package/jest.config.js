import { compile } from '../../jest.config.js';

export default {
  ...compile,
  roots: ['<rootDir>'],
  testPathIgnorePatterns: ['/files/'],
  globalSetup: './global-setup.js',
  globalTeardown: './global-teardown.js',
  testTimeout: 900_000,
  // Much of the time goes in waiting for npm.
  maxWorkers: 2,
  verbose: true,
};
