"""Speed and accuracy measurements that users can repeat on their own machine."""
