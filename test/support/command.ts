import { spawn, spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { ROOT, run } from './run.ts';

/** Runs the package's command in a process of its own, with no terminal. */
export const command = (args, env = {}) => run(process.execPath, ['bin/command.ts', ...args], { env });

/** The same through a proxy from proxy.ts. */
export const commandVia = (proxy, args) => command(args, { AWS_ENDPOINT_URL_DYNAMODB: proxy.url });

/** Node cannot open a pseudo-terminal, so Python does. Where there is no Python, a pipe is passed off as one. */
export function spawnInTerminal(args) {
  const script = 'import os, pty, sys; sys.exit(os.WEXITSTATUS(pty.spawn(sys.argv[1:])))';
  const [file, ...before] =
    spawnSync('python3', ['-c', 'import pty']).status === 0
      ? ['python3', '-c', script, process.execPath]
      : [process.execPath, '--import', 'data:text/javascript,process.stdin.isTTY=true'];
  return spawn(file, [...before, 'bin/command.ts', ...args], { cwd: ROOT });
}

/** A response that compresses to three pieces. */
export const inPieces = () => ({ statusCode: 201, body: randomBytes(1_000_000).toString('base64') });

export const piecePksOf = ({ recordId, pieces }) =>
  Array.from({ length: Number(pieces.N) }, (_, index) => `piece:${recordId.S}:${index}`);
