import { shared } from '../../jest.config.js';

export default { ...shared, roots: ['<rootDir>'], testTimeout: 900_000 };
