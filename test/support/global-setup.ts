// Starts the cluster that most tests share.
import type { TestProject } from "vitest/node";
import { type ClusterOptions, startPostgres } from "../../dev/postgres.ts";

declare module "vitest" {
  interface ProvidedContext {
    postgresUrl: string;
    /** Set when the shared cluster is one of `npm run check:awkward`. */
    cluster: ClusterOptions | undefined;
  }
}

export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  const cluster = await startPostgres(project.getProvidedContext().cluster);
  project.provide("postgresUrl", cluster.url);
  return cluster.destroy;
}
