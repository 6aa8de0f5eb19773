// How the time to store and to replay a response grows with its size.
import { mapEach } from './measure.ts';
import { type Limit, type Row, table, times } from './report.ts';
import { largeResponse } from './requests.ts';
import type { Subject } from './workload.ts';

export async function printGrowth(subject: Subject, rounds: number): Promise<void> {
  const rows: Row[] = [];
  let before: { store: number; replay: number } | undefined;
  for (const [label, bytes] of Object.entries({ '60 KB': 6e4, '600 KB': 6e5, '6 MB': 6e6 })) {
    const ms = await largeResponse(subject, bytes, rounds);
    const growth = before && { store: ms.store / before.store, replay: ms.replay / before.replay };
    const cells = mapEach(ms, (value, way) => value.toFixed(1) + (growth ? ` (${times(growth[way])})` : ''));
    const limit: Limit | undefined = growth && [
      '15× the size before',
      growth.store <= 15 && growth.replay <= 15,
    ];
    rows.push([label, cells.store, cells.replay, limit ?? '']);
    before = ms;
  }
  table(`Medians of ${rounds}.`, ['JSON', 'Store, ms', 'Replay, ms', 'Limit'], rows);
}
