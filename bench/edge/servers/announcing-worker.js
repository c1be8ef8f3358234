// The Worker, with objects that say when they are constructed, which is the only sign that they had hibernated.
import worker, * as edge from "../../../edge/index.ts";

const announcing = (Base, name) =>
  class extends Base {
    constructor(state, env) {
      super(state, env);
      console.log(`${name} constructed`);
    }
  };

export const Hub = announcing(edge.Hub, "Hub");
export const Gateway = announcing(edge.Gateway, "Gateway");
export default worker;
