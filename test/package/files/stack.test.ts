import { App, Stack } from 'aws-cdk-lib';
import { Template } from 'aws-cdk-lib/assertions';
import { IdempotencyTable } from 'middy-idempotency-key/cdk';

test('the table has TTL', () => {
  const stack = new Stack(new App());
  new IdempotencyTable(stack, 'Idempotency');
  Template.fromStack(stack).hasResourceProperties('AWS::DynamoDB::Table', {
    TimeToLiveSpecification: { AttributeName: 'expiresAt', Enabled: true },
  });
});
