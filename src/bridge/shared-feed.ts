// One connection to Postgres for any number of relays, so that a bridge costs the database the same with many cells.
import type { Driver, Entry } from "../core/driver.ts";
import type { HeraldError } from "../core/errors.ts";
import type { Status } from "../core/events.ts";
import { Feed } from "../core/feed/feed.ts";
import type { FeedOptions } from "../core/timing.ts";
import type { Topic } from "../core/topics.ts";

export interface SharedFeedOptions extends FeedOptions {
  status(status: Status): void;
  error(error: unknown): void;
}

/** Hears the whole stream, which includes the topics of the other listeners. */
export interface SharedFeedListener {
  deliver(entry: Entry): void;
  advance(): void;
  refuse(topic: Topic, error: HeraldError): void;
  statusChanged(): void;
}

export class SharedFeed {
  readonly driver: Driver;
  readonly feed: Feed;
  readonly listeners = new Set<SharedFeedListener>();

  constructor(driver: Driver, options: SharedFeedOptions) {
    const { listeners } = this;
    this.driver = driver;
    this.feed = new Feed(
      driver,
      {
        deliver(entry) {
          for (const listener of listeners) listener.deliver(entry);
        },
        advance() {
          for (const listener of listeners) listener.advance();
        },
        refuse(topic, error) {
          for (const listener of listeners) listener.refuse(topic, error);
        },
        status(status) {
          for (const listener of listeners) listener.statusChanged();
          options.status(status);
        },
        error: options.error,
      },
      options,
    );
    // With retries, it can fail only by being closed.
    this.feed.start(true).catch(() => {});
  }
}
