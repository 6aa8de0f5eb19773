export { type LocalDynamoDB, type LocalDynamoDBOptions, startDynamoDB } from './dynamodb.ts';
export { type LocalGateway, type ServeOptions, serve } from './gateway.ts';
