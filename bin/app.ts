import { App, Validations } from 'aws-cdk-lib';
import { AwsSolutionsChecks } from 'cdk-nag';
import { AgentsStack } from '../lib/agents-stack.ts';

const app = new App();
new AgentsStack(app, 'AgentsApi', { removeData: String(app.node.tryGetContext('removeData')) === 'true' });
Validations.of(app).addPlugins(new AwsSolutionsChecks(app));
