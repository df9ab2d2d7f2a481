// Union-find. Each node points to an earlier node of its region, so the root is the region's first.

// Halves the path as it goes. Pointers only ever fall, so the shortcut is safe beside other threads' unions.
__device__ int root(int* parents, int node) {
    while (true) {
        int parent = latest(&parents[node]);
        if (parent == node) return node;
        int grandparent = latest(&parents[parent]);
        if (grandparent != parent) atomicMin(&parents[node], grandparent);
        node = grandparent;
    }
}

__device__ void unite(int* parents, int a, int b) {
    while (true) {
        a = root(parents, a);
        b = root(parents, b);
        if (a == b) return;
        int earlier = min(a, b);
        int later = max(a, b);
        // This fails if another thread gave `later` a parent first, and then its new root is tried.
        if (atomicCAS(&parents[later], later, earlier) == later) return;
    }
}

// For when every union has been made. The node then points straight to its root.
__device__ int settled_root(int* parents, int node) {
    int found = root(parents, node);
    if (found != node) atomicMin(&parents[node], found);
    return found;
}
