// Each test file has its own copy of the environment, so this reaches no other.
process.env.AWS_ENDPOINT_URL_DYNAMODB = process.env.SECOND_ENGINE_ENDPOINT;
