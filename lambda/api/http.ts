import type {
  APIGatewayProxyEventV2WithLambdaAuthorizer,
  APIGatewayProxyStructuredResultV2,
  Context,
} from 'aws-lambda';

export type ApiEvent = APIGatewayProxyEventV2WithLambdaAuthorizer<{ orgId: string }>;
export type ApiResponse = APIGatewayProxyStructuredResultV2;
export type ApiHandler = (event: ApiEvent, context: Context) => Promise<ApiResponse>;

/** A request that the API turns down, with a message meant for the caller. */
export class ApiError extends Error {
  readonly statusCode: number;
  readonly code: string;

  constructor(statusCode: number, code: string, message: string) {
    super(message);
    this.statusCode = statusCode;
    this.code = code;
  }
}

export function json(statusCode: number, value: unknown, headers?: Record<string, string>): ApiResponse {
  return {
    statusCode,
    headers: { 'Content-Type': 'application/json', ...headers },
    body: JSON.stringify(value),
  };
}

/** Gives `handle` the caller's org, and answers an ApiError in the same shape as the middleware's refusals. */
export function endpoint(
  handle: (org: string, event: ApiEvent, context: Context) => Promise<ApiResponse>,
): ApiHandler {
  return async (event, context) => {
    try {
      const org = event.requestContext.authorizer?.lambda?.orgId;
      if (!org) throw new ApiError(401, 'unauthorized', 'Send an API key as "Authorization: Bearer <key>".');
      return await handle(org, event, context);
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      const { statusCode, code, message } = error;
      return json(statusCode, { error: { code, message, request_id: event.requestContext.requestId } });
    }
  };
}
