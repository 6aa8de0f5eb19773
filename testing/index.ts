export { callStreaming } from './call-streaming.ts';
export { type CrashTestOptions, type CrashTestResult, crashTest } from './crash-test.ts';
export type { FakeContext } from './fake-context.ts';
export { fakeService } from './fakes/fake-service.ts';
export type { Finding } from './report/findings.ts';
export { type TestContext, testContext } from './test-context.ts';
