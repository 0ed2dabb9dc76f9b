// A page that is opened from a file may not start a Worker, which the search needs. So its script runs in a hidden frame.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = document.createElement("iframe");
      frame.hidden = true;
      document.body.append(frame);
      const scope = frame.contentWindow;
      scope.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));
      const script = scope.document.createElement("script");
      script.src = url;
      this.loaded = new Promise((resolve) => script.addEventListener("load", () => resolve({ scope })));
      scope.document.head.append(script);
    }

    postMessage(data) {
      this.loaded.then(({ scope }) => scope.dispatchEvent(new MessageEvent("message", { data })));
    }
  };
}
