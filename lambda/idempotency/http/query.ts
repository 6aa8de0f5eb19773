// A request's query, in one form whichever front end delivered it.
import { type GatewayEvent, latticeTargetOf } from './request.ts';

type Pair = [name: string, value: string];

/** Sorted by name. The sort is stable, so one name's values keep their order. */
export function canonicalQuery(event: GatewayEvent): Pair[] {
  const raw = event.rawQueryString ?? afterFirst('?', latticeTargetOf(event) ?? '');
  const pairs = raw ? pairsOfText(raw) : pairsOfFields(event);
  return pairs.sort(([one], [other]) => (one < other ? -1 : Number(one > other)));
}

function pairsOfText(raw: string): Pair[] {
  return raw
    .split('&')
    .filter((pair) => pair !== '')
    .map((pair) => [respell(pair.split('=', 1).join(), true), respell(afterFirst('=', pair), true)]);
}

function pairsOfFields(event: GatewayEvent): Pair[] {
  // Merged, because Middy's event normalizer adds an empty map of lists beside the one that has the values.
  const fields = {
    ...event.query_string_parameters,
    ...event.queryStringParameters,
    ...event.multiValueQueryStringParameters,
  };
  // API Gateway decodes names and values. An ALB passes them on as they were sent.
  const isEncoded = Boolean(event.requestContext?.elb);
  return Object.entries(fields).flatMap(([name, values]) =>
    [values].flat().map((value): Pair => [respell(name, isEncoded), respell(String(value ?? ''), isEncoded)]),
  );
}

/** Not URLSearchParams, which reads `%FE` and `%FF` as the same character. */
function respell(text: string, isEncoded: boolean): string {
  try {
    return encodeURIComponent(isEncoded ? decodeURIComponent(text.replaceAll('+', ' ')) : text);
  } catch {
    return text; // It cannot pass for a result of the line above, all of which decode.
  }
}

function afterFirst(separator: string, text: string): string {
  const at = text.indexOf(separator);
  return at < 0 ? '' : text.slice(at + 1);
}
