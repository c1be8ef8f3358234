// Next's "use cache" across several instances. Each keeps its own entries, and a tag that one invalidates reaches all.
// SQL can invalidate one too: select pg_notify('next.tags', 'issues')
import { connect, textCodec } from "pgherald";

const CHANNEL = "next.tags";
/** The most entries that are kept, and the most invalidated tags. */
const MAX_KEPT = 1_000;

/** The clock of an entry's `timestamp`. Only this instance's own times are compared, so clocks need not agree. */
const now = () => performance.timeOrigin + performance.now();

const entries = new Map();
const invalidatedAt = new Map();
/** No entry that was begun before this time is served. Until the subscription is live, that is all of them. */
let validFrom = Infinity;

function invalidateAll() {
  validFrom = now();
  invalidatedAt.clear();
}

function invalidate(tag) {
  if (invalidatedAt.size >= MAX_KEPT) invalidateAll();
  invalidatedAt.set(tag, now());
}

async function follow() {
  const herald = await connect(process.env.DATABASE_URL, {
    lazy: true,
    channels: { [CHANNEL]: textCodec() },
  });
  herald
    // A gap may stand for any tag.
    .listen(CHANNEL, (event) => (event.type === "gap" ? invalidateAll() : invalidate(event.data)))
    .then(invalidateAll, console.error);
  return herald;
}

const herald = process.env.NEXT_PHASE === "phase-production-build" ? undefined : await follow();

export default {
  async get(key, pathTags) {
    const entry = await entries.get(key);
    // While the connection is down, an invalidation could go unheard.
    if (!entry || !herald?.connected) return undefined;
    const times = [...entry.tags, ...pathTags].map((tag) => invalidatedAt.get(tag) ?? 0);
    return entry.timestamp > Math.max(validFrom, ...times)
      ? { ...entry, value: entry.value.stream() }
      : undefined;
  },

  async set(key, pendingEntry) {
    const reading = pendingEntry
      .then(async (entry) => ({ ...entry, value: await new Response(entry.value).blob() }))
      // An entry that fails halfway is not kept.
      .catch(() => undefined);
    entries.delete(key);
    entries.set(key, reading);
    if (entries.size > MAX_KEPT) entries.delete(entries.keys().next().value);
    const entry = await reading;
    if (entries.get(key) === reading) entries.set(key, entry);
  },

  /** Next calls this for `updateTag`, `revalidateTag` and `revalidatePath`. Here, all three expire a tag at once. */
  async updateTags(tags) {
    for (const tag of tags) invalidate(tag);
    await Promise.all(tags.map((tag) => herald?.notify(CHANNEL, tag)));
  },

  /** Invalidations are pushed, so there is nothing to fetch. */
  async refreshTags() {},

  /** Asks Next to pass the tags of the request's path to `get`. */
  getExpiration: async () => Infinity,
};
