// Evaluates the part of DynamoDB's condition language that the store uses. The simulation runs the store's
// real conditions through it, so a mistake in one of them is a mistake in the simulation too.

const COMPARISONS = { '=': (a, b) => a === b, '<=': (a, b) => a <= b, '<': (a, b) => a < b };
const compiled = new Map();

export function holds(expression, item, values) {
  if (expression === undefined) return true;
  if (!compiled.has(expression)) compiled.set(expression, compile(expression));
  return compiled.get(expression)(item ?? {}, values);
}

function compile(expression) {
  const tokens = expression.match(/[()]|[^\s()]+/g);
  const take = (token) => tokens[0] === token && tokens.shift();
  const list = (word, method, part) => () => {
    const parts = [part()];
    while (take(word)) parts.push(part());
    return (item, values) => parts[method]((test) => test(item, values));
  };
  const any = list('OR', 'some', list('AND', 'every', term));

  function term() {
    if (take('(')) {
      const inner = any();
      take(')');
      return inner;
    }
    if (/^attribute_(not_)?exists$/.test(tokens[0])) {
      const [name, , attribute] = tokens.splice(0, 4);
      return (item) => attribute in item === (name === 'attribute_exists');
    }
    const [attribute, operator, placeholder] = tokens.splice(0, 3);
    const compare = COMPARISONS[operator];
    if (!compare) throw new Error(`Cannot evaluate "${operator}" in: ${expression}`);
    return (item, values) => {
      const { N, S } = values[placeholder];
      const stored = item[attribute];
      // As in DynamoDB, comparing with a missing attribute or another type is false.
      if (N !== undefined) return stored?.N !== undefined && compare(Number(stored.N), Number(N));
      return stored?.S !== undefined && compare(stored.S, S);
    };
  }

  const test = any();
  if (tokens.length > 0) throw new Error(`Cannot evaluate "${tokens.join(' ')}" in: ${expression}`);
  return test;
}
