export default async function teardown() {
  await globalThis.database.stop();
}
