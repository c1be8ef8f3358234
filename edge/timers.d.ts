// The runtime takes `undefined` here, as Node and browsers do and the shared core expects. Its types omit that.
declare function clearTimeout(timeoutId: number | undefined): void;
