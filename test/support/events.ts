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
};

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
