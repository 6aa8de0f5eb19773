import { type ParseArgsConfig, parseArgs } from 'node:util';
import { UsageError } from './failure.ts';
import { say } from './terminal.ts';

type Options = NonNullable<ParseArgsConfig['options']>;

export interface Syntax<T extends Options> {
  help: string;
  options: T;
}

export type Arguments<T extends Options> = ReturnType<
  typeof parseArgs<{ options: T; allowPositionals: true; tokens: true }>
>;

/** For a command with one argument that is not an option. `syntax.operand` is what its help calls that. */
export function readArguments<T extends Options>(
  args: string[],
  syntax: Syntax<T> & { operand: string },
): (Arguments<T> & { operand: string }) | undefined {
  const parsed = readOptions(args, syntax);
  if (!parsed) return undefined;
  const [operand, ...others] = parsed.positionals as string[];
  if (!operand || others.length > 0) {
    throw new UsageError(`Give one ${syntax.operand}, and put quotes around any argument that has a space.`);
  }
  return { ...parsed, operand };
}

/** Gives `undefined` if it printed the help instead. */
export function readOptions<T extends Options>(args: string[], syntax: Syntax<T>): Arguments<T> | undefined {
  const options: Options = { ...syntax.options, help: { type: 'boolean', short: 'h' } };
  const { values, positionals, tokens } = parse(args, options);
  if (values.help) {
    say(...syntax.help.split('\n'));
    return undefined;
  }
  // The last one would win without a word, and the command would act on a key that was not meant.
  const names = tokens.flatMap((token) =>
    token.kind === 'option' && token.value !== undefined ? token.name : [],
  );
  const repeated = names.find((name, index) => !options[name]?.multiple && names.indexOf(name) < index);
  if (repeated) throw new UsageError(`Give --${repeated} only once.`);
  return { values, positionals, tokens } as Arguments<T>;
}

function parse(args: string[], options: Options): Arguments<Options> {
  try {
    return parseArgs({ args, options, allowPositionals: true, tokens: true });
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    // This message names only a known option. The other quotes what was typed, which may run on into a secret.
    if (code === 'ERR_PARSE_ARGS_INVALID_OPTION_VALUE') throw new UsageError(message.replaceAll('\n', ' '));
    const name = /'(--?[\w-]+)/.exec(message)?.[1] ?? 'of that name';
    throw new UsageError(
      `There is no option ${name}. An argument that begins with "-" goes last, after "--".`,
    );
  }
}
