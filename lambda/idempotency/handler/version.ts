/** The package's major and minor version. A test compares it with package.json. */
const VERSION = '0.5';

/**
 * A process may load both the ES module and the CommonJS build, and they must find each other's objects. Another
 * version's objects have another shape, so it must not find them.
 */
export const sharedSymbol = (name: string): symbol => Symbol.for(`middy-idempotency-key/${VERSION}/${name}`);
