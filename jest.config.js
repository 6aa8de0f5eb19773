export default {
  roots: ['<rootDir>/test'],
  // These install from the registry, so they have a command of their own: npm run test:package.
  testPathIgnorePatterns: ['/test/package/'],
  extensionsToTreatAsEsm: ['.ts'],
  transform: { '\\.ts$': ['@swc/jest', { jsc: { target: 'es2023' } }] },
  globalSetup: './test/support/global-setup.js',
  globalTeardown: './test/support/global-teardown.js',
  testTimeout: 60_000,
  maxConcurrency: 8,
};
