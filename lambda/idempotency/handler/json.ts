/** `JSON.stringify`, but `undefined` for a cycle or a BigInt, and if any of `parts` is a stream or binary. */
export function jsonOf(value: unknown, ...parts: unknown[]): string | undefined {
  try {
    return parts.some(isLostInJson) ? undefined : (JSON.stringify(value) ?? 'null');
  } catch {
    return undefined;
  }
}

function isLostInJson(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const { pipe, arrayBuffer } = value as Record<string, unknown>;
  return (
    Symbol.asyncIterator in value ||
    ArrayBuffer.isView(value) ||
    typeof pipe === 'function' ||
    typeof arrayBuffer === 'function'
  );
}
