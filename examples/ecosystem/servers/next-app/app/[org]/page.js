// A page whose path matches any first part, as /ws is. Next.js ends a WebSocket that it sees on such a path.
export default async function Page({ params }) {
  return <p>{`Hello from ${(await params).org}`}</p>;
}
