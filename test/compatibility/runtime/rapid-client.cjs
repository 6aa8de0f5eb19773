// Stands in for the runtime client's native file, which takes minutes to build. Like that file, it answers
// synchronously. Lambda may freeze an instance for good from then on, so after its last answer this one dies.
const { writeFileSync } = require('node:fs');

let left = Number(process.env.INVOCATIONS);

const answer = (kind) => (_requestId, json) => {
  writeFileSync(3, `{"${kind}":${json}}\n`);
  if (--left === 0) process.kill(process.pid, 'SIGKILL');
};

module.exports = { done: answer('response'), error: answer('error') };
