import { rmSync } from 'node:fs';

export default function teardown() {
  rmSync(process.env.PACKAGE_SCRATCH, { recursive: true });
}
