// What a page shows while it waits for the database.
export default function Loading() {
  return <p>Loading…</p>;
}
