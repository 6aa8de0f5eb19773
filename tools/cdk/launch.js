#!/usr/bin/env node
// What "npx cdk" finds after a plain "npm ci", which installs only what the build needs.
// It installs the rest, which puts the real CDK command in its place, and hands over to that.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import '../../scripts/ensure-installed.js';

const cdk = fileURLToPath(new URL('../node_modules/aws-cdk/bin/cdk', import.meta.url));
const { status } = spawnSync(process.execPath, [cdk, ...process.argv.slice(2)], { stdio: 'inherit' });
process.exit(status ?? 1);
