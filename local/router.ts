// Matches requests to an HTTP API's route keys: 'POST /refunds', 'ANY /files/{path+}' or '$default'.

export interface Match {
  routeKey: string;
  pathParameters: Record<string, string> | undefined;
}

export function createRouter(routeKeys: string[]): (method: string, path: string) => Match | undefined {
  const routes = routeKeys.filter((routeKey) => routeKey !== '$default').map(parse);
  routes.sort((a, b) => a.rank.localeCompare(b.rank));
  return (method, path) => {
    for (const route of routes) {
      const found = (route.method === 'ANY' || route.method === method) && route.pattern.exec(path);
      if (!found) continue;
      const parameters = route.names.map((name, index) => [name, decode(found[index + 1] ?? '')]);
      const pathParameters = parameters.length > 0 ? Object.fromEntries(parameters) : undefined;
      return { routeKey: route.routeKey, pathParameters };
    }
    return routeKeys.includes('$default') ? { routeKey: '$default', pathParameters: undefined } : undefined;
  };
}

function parse(routeKey: string): {
  routeKey: string;
  method: string;
  pattern: RegExp;
  names: string[];
  rank: string;
} {
  const [, method, path] = /^([A-Z]+) (\/\S*)$/.exec(routeKey) ?? [];
  if (!method || !path)
    throw new TypeError(`"${routeKey}" is not a route: write "POST /path" or "$default".`);
  const names: string[] = [];
  // The most specific route wins: text before a parameter, that before a greedy one, and a method before ANY.
  let rank = '';
  const segments = path.split('/').map((segment) => {
    const [, name, greedy] = /^\{(.+?)(\+)?\}$/.exec(segment) ?? [];
    rank += greedy ? 'c' : name ? 'b' : 'a';
    if (!name) return segment.replace(/[^\w]/g, '\\$&');
    names.push(name);
    return greedy ? '(.+)' : '([^/]+)';
  });
  rank += method === 'ANY' ? '1' : '0';
  return { routeKey, method, pattern: new RegExp(`^${segments.join('/')}$`), names, rank };
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
