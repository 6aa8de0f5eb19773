// One request, as each front end would deliver it.

const lists = (headers) =>
  Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, [value]]));
const lowerCased = (headers) =>
  Object.fromEntries(Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]));
const elb = { targetGroupArn: 'arn:aws:elasticloadbalancing:eu-west-1:000000000000:targetgroup/refunds/1' };

const payload2 = ({ method, path, headers }, authorizer) => ({
  version: '2.0',
  routeKey: '$default',
  rawPath: path,
  rawQueryString: '',
  headers: lowerCased(headers),
  requestContext: { requestId: 'gateway-id', stage: '$default', http: { method, path }, authorizer },
});

const payload1 = ({ method, path, headers }, authorizer) => ({
  resource: '/{proxy+}',
  httpMethod: method,
  path,
  headers,
  multiValueHeaders: lists(headers),
  requestContext: { requestId: 'gateway-id', httpMethod: method, authorizer },
});

export const FRONT_ENDS = {
  'HTTP API 2.0': (request) => payload2(request, { lambda: { orgId: request.org } }),
  'HTTP API 1.0': (request) => ({
    version: '1.0',
    rawPath: '/ignored',
    ...payload1(request, { claims: { org_id: request.org } }),
  }),
  'REST API': (request) => payload1(request, { principalId: 'someone', orgId: request.org }),
  'Function URL': (request) => payload2(request, undefined),
  ALB: ({ method, path, headers }) => ({
    httpMethod: method,
    path,
    headers: lowerCased(headers),
    requestContext: { elb },
  }),
  'ALB multi-value': ({ method, path, headers }) => ({
    httpMethod: method,
    path,
    multiValueHeaders: lists(lowerCased(headers)),
    requestContext: { elb },
  }),
  'VPC Lattice 1': ({ method, path, headers }) => ({
    method,
    raw_path: path,
    headers: lowerCased(headers),
    query_string_parameters: {},
    is_base64_encoded: false,
  }),
  'VPC Lattice 2': ({ method, path, headers }) => ({
    version: '2.0',
    method,
    path,
    headers: lists(lowerCased(headers)),
    requestId: 'gateway-id',
    requestContext: { serviceArn: 'arn:aws:vpc-lattice:eu-west-1:000000000000:service/svc-1', identity: {} },
  }),
};

/** The options of `event` that deliver these bytes in base64. */
export function inBase64(bytes, via = 'HTTP API 2.0') {
  const flag = via === 'VPC Lattice 1' ? 'is_base64_encoded' : 'isBase64Encoded';
  return { via, body: Buffer.from(bytes).toString('base64'), [flag]: true };
}

/** The options of `event` that deliver this query string. */
export function withQuery(raw, via = 'HTTP API 2.0') {
  const sent = raw
    .split('&')
    .filter(Boolean)
    .map((pair) => /^([^=]*)=?(.*)$/.exec(pair).slice(1));
  const pairs = via.startsWith('ALB') ? sent : [...new URLSearchParams(raw)];
  const valuesOf = (name) => pairs.filter(([other]) => other === name).map(([, value]) => value);
  const fields = (pick) => Object.fromEntries(pairs.map(([name]) => [name, pick(valuesOf(name))]));
  const [all, last] = [fields((values) => values), fields((values) => values.at(-1))];
  const path = raw ? `/refunds?${raw}` : '/refunds';
  const version2 = { rawQueryString: raw, queryStringParameters: fields((values) => values.join(',')) };
  const version1 = {
    queryStringParameters: raw ? last : null,
    multiValueQueryStringParameters: raw ? all : null,
  };
  const shapes = {
    'HTTP API 2.0': version2,
    'HTTP API 1.0': version1,
    'REST API': version1,
    'Function URL': version2,
    ALB: { queryStringParameters: last },
    'ALB multi-value': { multiValueQueryStringParameters: all },
    'VPC Lattice 1': { path, query_string_parameters: last },
    'VPC Lattice 2': { path, queryStringParameters: all },
  };
  return { via, ...shapes[via] };
}

export function event(key, options = {}) {
  const {
    via = 'HTTP API 2.0',
    method = 'POST',
    path = '/refunds',
    org = 'acme',
    headers,
    ...rest
  } = options;
  const all = { ...(key !== undefined && { 'Idempotency-Key': key }), ...headers };
  return {
    ...FRONT_ENDS[via]({ method, path, org, headers: all }),
    body: '{"cents":500}',
    isBase64Encoded: false,
    ...rest,
  };
}

export function context(timeoutMs = 30_000) {
  const deadline = Date.now() + timeoutMs;
  return { awsRequestId: 'lambda-id', getRemainingTimeInMillis: () => deadline - Date.now() };
}
