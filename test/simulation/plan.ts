// The steps that a schedule's handler takes, and their options.

/** Each way to set `shouldRetry`, and what it says of an error. `undefined` is as if there were no option. */
export const SHOULD_RETRY = {
  absent: { options: {}, says: () => undefined },
  never: { options: { shouldRetry: false }, says: () => false },
  ifBusy: { options: { shouldRetry: ({ code }) => code === 'busy' }, says: ({ code }) => code === 'busy' },
  always: { options: { shouldRetry: () => true }, says: () => true },
  noBoolean: { options: { shouldRetry: () => 0 }, says: () => undefined },
};

export const pickRetries = (random) =>
  random.chance(0.4) ? 'absent' : random.pick(Object.keys(SHOULD_RETRY));

/** The way that one attempt takes through a handler's groups of steps. With `answers early`, it stops after them. */
export function pathThrough(random, groups) {
  const place = random.between(0, Math.max(0, groups.length - 1));
  const [before, [[first, ...beside] = [], ...after]] = [groups.slice(0, place), groups.slice(place)];
  const path = first
    ? random.pick(['answers early', 'renames a step', 'takes another branch'])
    : 'answers early';
  if (path === 'answers early') return { path, groups: before };
  if (path === 'takes another branch')
    return { path, groups: [...before, [{ ...first, label: `other than ${first.label}`, steps: [] }]] };
  return { path, groups: [...before, [{ ...first, label: `${first.label} renamed` }, ...beside], ...after] };
}

/** Groups that run one after another, each of steps that run in parallel. */
export function planSteps(random, depth = 0) {
  return Array.from({ length: random.between(1, 2 - depth) }, (_, group) =>
    Array.from({ length: random.between(1, 2) }, (_, index) => ({
      label: `${group}.${index}`,
      atMostOnce: random.chance(0.4),
      retries: pickRetries(random),
      commits: random.chance(0.4),
      charges: random.chance(0.3),
      steps: depth === 0 && random.chance(0.3) ? planSteps(random, 1) : [],
    })),
  );
}
