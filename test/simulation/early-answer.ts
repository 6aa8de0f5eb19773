// The invariants of the mark `unreached`, judged from the steps that an attempt was seen to call. They leave open
// what the handler cannot help, such as a step that failed before the steps inside it.
import { endOf } from './history.ts';

const listOf = (item) => JSON.parse(item?.steps?.S ?? '{"labels":[]}');

export function createEarlyAnswerRules({ fail, count, isBound }) {
  function check(attempt) {
    const { name, run, record, listed = [], tookUp } = attempt;
    const { labels, unreached } = listOf(record);
    const steps = [...attempt.requests.values()].filter((request) => request !== attempt);
    const called = steps.map((step) => String(step.labels));
    const isNew = (step) => step.labels.length === 1 && !listed.some(([label]) => label === step.labels[0]);
    const leftOut = listed.map(([label]) => label).filter((label) => !called.includes(label));
    const hasWorked = steps.length > 0 || run.calledDownstreamKey;

    if (hasWorked && steps.every((step) => step.gaveValue) && (leftOut.length === 0 || steps.some(isNew))) {
      if (unreached) fail(`${name} took the path "${run.path}" to its end, but its record is marked`);
      else if (listed.length > 0) count(`unmarked records of a retry that ${run.path}`);
    }
    if (run.path !== 'answers early') return;
    const missed = listed.filter((path) => path.length === 1 && leftOut.includes(path[0])).map(String);
    const isListed = (path) => listed.some((other) => String(other) === path);
    const isRejection = attempt.entryPoint === 'wrap';
    if (missed.length > 0 && called.every(isListed)) {
      const marked = unreached?.map((place) => String(labels[place])) ?? [];
      if (missed.some((path) => !marked.includes(path)))
        fail(`${name} answered before a listed step, and its record does not say so`);
      else count('records marked for an unreached step');
    } else if (!hasWorked && (tookUp === 'pause' || (tookUp === 'claim' && isRejection))) {
      if (!unreached) fail(`${name} took up a ${tookUp} and did nothing, and its record does not say so`);
      else count(`records marked after a ${tookUp} with no listed step`);
    }
  }

  return {
    changed(request, before, after) {
      if (after?.recordId) request.record = after;
      if (!after?.ownerToken || request.run) return;
      request.listed = listOf(after).labels;
      const goesOn = before?.ownerToken && isBound(request, endOf(before));
      request.tookUp = goesOn && (before.paused ? 'pause' : 'claim');
    },

    ended(attempt) {
      const { instance, record, troubled, stalled } = attempt;
      // After a fault, it may not have listed the steps that followed its commit.
      if (record && !instance.isRelease && !instance.racing && !troubled && !stalled) check(attempt);
    },
  };
}
