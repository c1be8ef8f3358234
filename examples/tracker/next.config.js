// These settings only fit the example into its repository. An application of your own needs none of them.
import { join } from "node:path";

export default {
  turbopack: { root: join(import.meta.dirname, "../..") },
  // `npm run check:tracker` checks the types.
  typescript: { ignoreBuildErrors: true },
  agentRules: false,
  experimental: { agentUpgrade: false },
};
