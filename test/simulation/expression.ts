// Evaluates the part of DynamoDB's condition language that the store uses. The simulation runs the store's
// real conditions through it, so a mistake in one of them is a mistake in the simulation too.

const COMPARISONS = { '=': (a, b) => a === b, '<=': (a, b) => a <= b, '<': (a, b) => a < b };
const compiled = new Map();

/** `input` is a write, as the SDK takes it. */
export function holds(input, item) {
  const expression = input.ConditionExpression;
  if (expression === undefined) return true;
  if (!compiled.has(expression)) compiled.set(expression, compile(expression));
  return compiled.get(expression)(item ?? {}, input);
}

function attributeOf(item, name, input) {
  const attribute = name.startsWith('#') ? input.ExpressionAttributeNames?.[name] : name;
  if (attribute === undefined) throw new Error(`${name} is not defined for: ${input.ConditionExpression}`);
  return item[attribute];
}

function compile(expression) {
  const tokens = expression.match(/[()]|[^\s()]+/g);
  const take = (token) => tokens[0] === token && tokens.shift();
  const list = (word, method, part) => () => {
    const parts = [part()];
    while (take(word)) parts.push(part());
    return (item, input) => parts[method]((test) => test(item, input));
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
      return (item, input) => Boolean(attributeOf(item, attribute, input)) === (name === 'attribute_exists');
    }
    const [attribute, operator, placeholder] = tokens.splice(0, 3);
    const compare = COMPARISONS[operator];
    if (!compare) throw new Error(`Cannot evaluate "${operator}" in: ${expression}`);
    return (item, input) => {
      const { N, S, B } = input.ExpressionAttributeValues[placeholder];
      const stored = attributeOf(item, attribute, input);
      // As in DynamoDB, comparing with a missing attribute or another type is false.
      if (N !== undefined) return stored?.N !== undefined && compare(Number(stored.N), Number(N));
      if (B !== undefined) return stored?.B !== undefined && compare(Buffer.compare(stored.B, B), 0);
      return stored?.S !== undefined && compare(stored.S, S);
    };
  }

  const test = any();
  if (tokens.length > 0) throw new Error(`Cannot evaluate "${tokens.join(' ')}" in: ${expression}`);
  return test;
}
