// pgherald's Worker and its two Durable Objects. Its settings are in wrangler.toml and, locally, .dev.vars.
export { default, Gateway, Hub } from "pgherald/edge";
