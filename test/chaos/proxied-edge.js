// Wraps the edge so that its objects call each other through a proxy on loopback, where faults can strike the calls.

/** A stand-in for a namespace. Its stubs send each call out to the proxy, which leads back to this Worker. */
const proxied = (proxyUrl, binding) => ({
  idFromName: (name) => name,
  get: (name) => ({
    fetch(url, init) {
      const query = new URLSearchParams({ binding, name, url });
      return fetch(`${proxyUrl}/call?${query}`, init);
    },
  }),
});

export function throughProxy(edge) {
  const calling = (ObjectClass, binding) =>
    class extends ObjectClass {
      constructor(state, env) {
        super(state, { ...env, [binding]: proxied(env.CHAOS_PROXY, binding) });
      }
    };
  return {
    Hub: calling(edge.Hub, "HERALD_GATEWAY"),
    Gateway: calling(edge.Gateway, "HERALD_HUB"),
    fetch(request, env, context) {
      const { pathname, searchParams } = new URL(request.url);
      if (pathname !== "/call") return edge.default.fetch(request, env, context);
      const namespace = env[searchParams.get("binding")];
      return namespace
        .get(namespace.idFromName(searchParams.get("name")))
        .fetch(searchParams.get("url"), request);
    },
  };
}
