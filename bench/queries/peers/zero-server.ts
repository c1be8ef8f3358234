// Zero's server for the board.
import { serveZero } from "../../rows/peers/zero-cache.ts";
import { queries, schema } from "./zero-schema.ts";

serveZero(schema, (project) => queries.board.fn({ args: project, ctx: undefined }));
