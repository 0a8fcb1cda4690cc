within ProcessPlants;
package Properties "Property functions"
end Properties;
